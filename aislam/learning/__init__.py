"""Learning the map, and the calibration, from the filter's own track."""
