"""Line integrals along parallel, fan and cone beams."""
