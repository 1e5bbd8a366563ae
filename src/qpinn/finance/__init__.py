"""Market files, calibration, and portfolio problems as HJB equations."""
