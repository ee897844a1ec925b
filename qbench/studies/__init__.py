"""Data in, frozen results out. Nothing here prints or plots."""
