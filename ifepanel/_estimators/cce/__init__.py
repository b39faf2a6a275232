"""Common correlated effects (Pesaran 2006; Chudik and Pesaran 2015)."""
