"""Published values that several scripts compare with.

Those of Botella and Peyret, Bruneau and Saad, Albensoeder and Kuhlmann, Schaefer and Turek, and
John were read in secondary copies, not in the original articles.
"""

import numpy as np

# Botella and Peyret 1998, Re = 1000: y and u(0.5, y); x and v(x, 0.5).
BOTELLA_PEYRET_U = np.array([
    (0.0547, -0.1812881), (0.0625, -0.2023300), (0.0703, -0.2228955), (0.1016, -0.3004561), (0.1719, -0.3885691),
    (0.2813, -0.2803696), (0.4531, -0.1081999), (0.5000, -0.0620561), (0.6172, 0.0570178), (0.7344, 0.1886747),
    (0.8516, 0.3372212), (0.9531, 0.4723329), (0.9609, 0.5169277), (0.9688, 0.5808359), (0.9766, 0.6644227),
])  # fmt: skip
BOTELLA_PEYRET_V = np.array([
    (0.0625, 0.2807056), (0.0703, 0.2962703), (0.0781, 0.3099097), (0.0938, 0.3330442), (0.1563, 0.3769189),
    (0.2266, 0.3339924), (0.2344, 0.3253592), (0.5000, 0.0257995), (0.8047, -0.3202137), (0.8594, -0.4264545),
    (0.9063, -0.5264392), (0.9453, -0.4103754), (0.9531, -0.3553213), (0.9609, -0.2936869), (0.9688, -0.2279225),
])  # fmt: skip

# Bruneau and Saad 2006.
KINETIC_ENERGY = {1000: 0.044503, 5000: 0.047290}
PERIODIC_FREQUENCY = 0.61

# John 2016, for Schaefer and Turek's 2D-1.
CYLINDER_STEADY = {"drag": 5.57953523384, "lift": 0.010618948146, "pressure_difference": 0.11752016697}
