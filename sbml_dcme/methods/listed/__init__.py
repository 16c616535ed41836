"""The methods that list states on one machine: "auto", "direct" and "multilevel"."""
