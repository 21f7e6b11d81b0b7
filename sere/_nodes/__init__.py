"""Users and stations, and how they are split into subnetworks."""
