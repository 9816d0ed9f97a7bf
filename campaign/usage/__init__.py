"""Hours and days of ordinary use, with a charger and a load that answer the battery manager."""
