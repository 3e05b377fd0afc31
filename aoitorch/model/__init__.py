"""The physics: ages, channels and schemes, shared by the solvers and the simulator."""
