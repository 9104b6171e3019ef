"""Several users at once: estimating their channels, separating them and precoding for them."""
