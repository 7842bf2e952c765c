"""What every layer uses: arrays, errors, text, paths, and how kernels are compiled."""
