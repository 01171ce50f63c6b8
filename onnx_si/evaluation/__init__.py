"""False alarms and detections, on images whose truth is known."""
