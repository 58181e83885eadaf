"""Studies of circuits and splits: each is one call that returns a table or a labelled array.

`pace_pl.save_study` writes any of them as CSV files, figures and a manifest.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
