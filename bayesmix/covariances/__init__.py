"""From scatter matrices to structured covariances, and the prior on them."""
