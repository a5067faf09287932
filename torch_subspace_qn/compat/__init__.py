"""Every use of torch, Lightning or Python that is private or differs between releases.

Nothing here may fail on import: what a release lacks raises when a feature needs it.
"""
