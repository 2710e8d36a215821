"""Each consumer's own draws where every product has a taste: Markov chains, at a cost that is linear in the products.

Among hundreds of tastes no proposal is close enough for importance weights. So each consumer has `CHAINS` chains, which
are the last axis. The entries of z are *narrow*, if they move one product's taste alone, or *wide*, as factors are.
"""
