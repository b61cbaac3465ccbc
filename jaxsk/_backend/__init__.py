"""All that knows of XLA, threads, devices, precision and memory."""
