"""How far the sampling error of a model's estimates may move its capital figures."""
