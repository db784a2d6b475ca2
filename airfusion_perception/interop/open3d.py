"""A window with a 3D scene."""

from airfusion_perception.common.errors import import_extra
from airfusion_perception.plots.scene3d import Scene3d


def show(scene: Scene3d, title: str) -> bool:
    """Block until the user closes the window. False if no window could be opened."""
    open3d = import_extra("open3d", "open3d")
    vectors = open3d.utility.Vector3dVector
    cloud = open3d.geometry.PointCloud(vectors(scene.points.astype(float)))
    cloud.colors = vectors(scene.colours / 255)
    window = open3d.visualization.Visualizer()
    if not window.create_window(title, 1280, 800):
        return False
    window.add_geometry(cloud)
    window.get_render_option().point_size = 2.0
    camera = window.get_view_control()
    camera.set_lookat([0, 0, 0])
    camera.set_front([-0.7, 0, 0.7])
    camera.set_up([0, 0, 1])
    camera.set_zoom(0.15)
    window.run()
    window.destroy_window()
    return True
