"""What puts solves, assemblies and time steps on pyadjoint's tape."""
