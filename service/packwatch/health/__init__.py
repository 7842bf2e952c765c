"""What the estimates say of the cells' health, and the figures of the whole pack."""
