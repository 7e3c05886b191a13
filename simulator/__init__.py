"""What stands in for hardware: the air, oscillators, front ends and virtual devices."""
