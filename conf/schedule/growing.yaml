name: growing
growth: 1
