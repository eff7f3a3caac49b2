"""Long chains: models whose Hessians are banded and stiff."""
