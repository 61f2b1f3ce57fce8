"""The methods: one file each, holding its settings and its fit loop, and one line in `registry`."""
