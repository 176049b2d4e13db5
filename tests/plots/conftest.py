from tests.reviews import awkward, awkward_model, large, parse, small  # noqa: F401
