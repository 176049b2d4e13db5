"""Model averaging over subsets of external losses, after Cohen-Cole and Prono (2007)."""
