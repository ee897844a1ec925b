"""One network for every scenario. Start at `policy.py`; docs/pretrained.md is the model card."""
