"""The experiments of Zychlinski, Chan and Dong, "Managing Queues with Different Resource Requirements"."""
