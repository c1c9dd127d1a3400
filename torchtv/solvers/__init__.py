"""The algorithms, each a pure step from state to state, and the one loop that drives them."""
