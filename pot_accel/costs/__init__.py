"""What a cost is: a matrix, a point cloud, a grid or a sparse matrix; on a device or a cluster."""
