"""The states within the MEG sizes, and the rates between them."""
