"""Records of earthquakes and of instrumented structures, as seismic networks give them out."""
