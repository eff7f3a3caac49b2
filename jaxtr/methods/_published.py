"""What the presets of all four papers share."""

import functools

from jaxtr.core.method import TrustRegion

# Their radii can take scores of rejections to shrink, and their references allow long detours.
published = functools.partial(TrustRegion, padded_ratio=True, patience=200)
