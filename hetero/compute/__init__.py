"""How work uses the machine: compiled kernels, threads, memory and timing."""
