"""The public functions: each checks its options, poses a problem and hands it to a method."""
