"""How the weights of ``pretrained`` are made. Start at `__main__.py`; docs/pretrained.md is the model card."""
