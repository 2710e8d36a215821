"""What a consumer chose before: where a panel joins the fitted one, scores that follow it, and columns that hold it."""
