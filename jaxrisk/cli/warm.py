def warm() -> None:
    """x"""
