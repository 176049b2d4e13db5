"""The model as a factor graph, and the Laplace transform T(s) of its total, with the causes summed out."""
