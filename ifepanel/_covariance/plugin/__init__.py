"""Kim's (2011) plug-in bandwidths, for Conley errors and the panel and spatial HAC."""
