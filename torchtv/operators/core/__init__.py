"""What the kinds of operator share: caching, probing, preconditioners and exact solves."""
