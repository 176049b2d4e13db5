"""What the fuzz tests share. JAXRISK_FUZZ=50 runs each of them on 50 times as many examples."""

import os

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

EFFORT = int(os.environ.get("JAXRISK_FUZZ", "1"))


def examples(count):
    """Settings under which a run is the same on any machine, however slow."""
    return settings(
        max_examples=count * EFFORT,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def damaged(draw, content, pieces):
    """The bytes, with a few stretches replaced by one of `pieces` or by noise."""
    chance = draw(st.randoms(use_true_random=True))  # Hypothesis's own integers crowd near the start.
    for _ in range(draw(st.integers(1, 3))):
        start = chance.randrange(len(content) + 1)
        stop = start + chance.choice([0, 0, 1, 1, 2, 5, 30, len(content)])
        content = content[:start] + draw(st.sampled_from(pieces) | st.binary(max_size=3)) + content[stop:]
    return content
