"""From CAN frames to readings: where values lie, which are valid, and the current of each."""
