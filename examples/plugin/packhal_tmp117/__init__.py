"""TI's TMP117 temperature sensor, as a board for packhal."""
