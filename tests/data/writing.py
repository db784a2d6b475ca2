"""One scene in other conventions, written with none of the readers' code."""

import json

import numpy as np
import pypcd4
import yaml
from scipy.spatial.transform import Rotation

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.checks.survey import survey
from airfusion_perception.data.dataset import Dataset, DatasetSettings


def frames(root, history=0, **settings):
    data = Dataset(root, DatasetSettings(**settings))
    return [data.read(key, seed_of(0), history=history).frame for key in data.keys]


def warnings(root, grid=None, frames=None, **settings):
    data = Dataset(root, DatasetSettings(**settings))
    return survey(data, data.keys[:frames], grid)


def matrix(pose):
    """CARLA's (x, y, z, roll, yaw, pitch)."""
    result = np.eye(4)
    result[:3, :3] = Rotation.from_euler("ZYX", [pose[4], -pose[5], -pose[3]], True).as_matrix()
    result[:3, 3] = pose[:3]
    return result


def six(transform):
    yaw, pitch, roll = Rotation.from_matrix(transform[:3, :3]).as_euler("ZYX", True).tolist()
    return [*transform[:3, 3].tolist(), -roll, yaw, -pitch]


def box_pose(vehicle):
    return matrix([*np.add(vehicle["location"], vehicle["center"]), *vehicle["angle"]])


def place(vehicle, transform):
    pose = six(transform)
    vehicle.update(location=pose[:3], center=[0, 0, 0], angle=pose[3:])


def load_pcd(path):
    table = pypcd4.PointCloud.from_path(path).numpy().astype(np.float32)
    table[:, 3] = (np.ascontiguousarray(table[:, 3]).view(np.uint32) >> 16) / 255
    return table


def save_pcd(path, cloud, name="intensity", kind=np.float32):
    columns = [*cloud[:, :3].T.astype(np.float32), cloud[:, 3].astype(kind)]
    types = [column.dtype for column in columns]
    pypcd4.PointCloud.from_points(columns, ["x", "y", "z", name], types).save(path)


def rewrite(scene, change):
    """Call `change(label, cloud, path)` on each recording. Both are changed in place."""
    for path in sorted(scene.glob("*/*.pcd")):
        label, cloud = (
            yaml.load(path.with_suffix(".yaml").read_text(), yaml.CLoader),
            load_pcd(path),
        )
        change(label, cloud, path)
        path.with_suffix(".yaml").write_text(yaml.dump(label, Dumper=yaml.CDumper))
        save_pcd(path, cloud)


def restamp(scene, name):
    """Give each file the timestamp `name(agent, its frame's number)`."""
    for path in sorted(scene.glob("*/0*")):
        path.rename(path.with_name(name(path.parent.name, int(path.stem) // 2) + path.suffix))


def in_sensor_frame(label, *_):
    for vehicle in label["vehicles"].values():
        place(vehicle, np.linalg.inv(matrix(label["lidar_pose"])) @ box_pose(vehicle))


def _walker(label, kind):
    x, y, z = label["lidar_pose"][:3]
    box = {"location": [x + 4, y + 6, z - 1], "center": [0, 0, 0], "angle": [0, 0, 0]}
    return box | {"extent": [0.3, 0.3, 0.9], "obj_type": kind}


def _renumber(scene, agents):
    restamp(scene, lambda _, frame: f"{frame:06d}")
    for folder, name in zip(sorted(scene.glob("100?")), agents, strict=True):
        folder.rename(scene / name)


def as_v2v4real(scene):
    """Keys are local. A vehicle that several agents list has an `ass_id`."""
    listed = [
        (path.stem, name)
        for path in scene.glob("*/*.yaml")
        for name in yaml.load(path.read_text(), yaml.CLoader)["vehicles"]
    ]

    def change(label, _, path):
        label["vehicles"]["walker"] = _walker(label, "Pedestrian")
        in_sensor_frame(label)
        label["vehicles"] = {
            key: vehicle | {"ass_id": name if listed.count((path.stem, name)) > 1 else -1}
            for key, (name, vehicle) in enumerate(label["vehicles"].items())
        }
        label["lidar_pose"] = matrix(label["lidar_pose"])

    rewrite(scene, change)
    _renumber(scene, "012")


def as_v2xreal(scene):
    def change(label, cloud, path):
        for name, vehicle in label["vehicles"].items():
            vehicle["obj_type"] = ("Car", "PoliceCar", "LongVehicle")[int(name) % 3]
        for number, kind in enumerate(("Pedestrian", "Truck", "Van", "TrashCan", "FireHydrant")):
            label["vehicles"][90_000 + number] = _walker(label, kind)
        rows = np.insert(cloud * [1, 1, 1, 255], range(0, len(cloud), 7), np.nan, axis=0)
        rows.astype("<f4").tofile(path.with_suffix(".bin"))

    rewrite(scene, change)
    for path in scene.glob("*/*.pcd"):
        path.unlink()
    _renumber(scene, "123")


def as_dair(scene, root):
    """Agent 1000 is the car and 1001 the roadside unit, whose pose needs the pair's offset."""

    def write(name, content):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(json.dumps(content))

    def calibration(transform):
        return {"rotation": transform[:3, :3].tolist(), "translation": transform[:3, 3:].tolist()}

    mount, pairs, sides = matrix([0.1, 0.2, 0.3, 1, 90, 2]), [], {}
    signs = np.array([[x, y, z] for z in (-1, 1) for x, y in ((1, -1), (1, 1), (-1, 1), (-1, -1))])
    for frame, stamp in enumerate(sorted(path.stem for path in scene.glob("1000/*.pcd"))):
        pair, vehicles = {"system_error_offset": {"delta_x": "0.75", "delta_y": ""}}, {}
        for side, agent, first in (("infrastructure", "1001", 40), ("vehicle", "1000", 7000)):
            label = yaml.load((scene / agent / f"{stamp}.yaml").read_text(), yaml.CLoader)
            vehicles |= label["vehicles"]
            pose, name, home = matrix(label["lidar_pose"]), f"{first + frame:06d}", f"{side}-side"
            if side == "vehicle":
                to_world = calibration(pose @ np.linalg.inv(mount))
                write(f"{home}/calib/novatel_to_world/{name}.json", to_world)
                write(
                    f"{home}/calib/lidar_to_novatel/{name}.json", {"transform": calibration(mount)}
                )
            else:
                pose[0, 3] -= 0.75
                write(f"{home}/calib/virtuallidar_to_world/{name}.json", calibration(pose))
            (root / home / "velodyne").mkdir(exist_ok=True)
            save_pcd(root / home / f"velodyne/{name}.pcd", load_pcd(scene / agent / f"{stamp}.pcd"))
            pair[f"{side}_pointcloud_path"] = f"{home}/velodyne/{name}.pcd"
            time_us = str(1626240238805763 + 100_000 * frame + first)
            entry = {"pointcloud_path": f"velodyne/{name}.pcd", "pointcloud_timestamp": time_us}
            sides.setdefault(home, []).append(entry | {"batch_id": "3"})
        objects = [
            {
                "type": ("Car", "van", "TRUCK")[int(key) % 3],
                "rotation": 1.0,
                "world_8_points": (
                    signs * v["extent"] @ box_pose(v)[:3, :3].T + box_pose(v)[:3, 3]
                ).tolist(),
            }
            for key, v in vehicles.items()
        ]
        pair["cooperative_label_path"] = f"cooperative/label_world/{name}.json"
        write(pair["cooperative_label_path"], [*objects, objects[0] | {"type": "Pedestrian"}])
        pairs.insert(0, pair)
    write("cooperative/data_info.json", pairs)
    for home, entries in sides.items():
        write(f"{home}/data_info.json", entries)
    return root


def same_boxes(ours, theirs, tolerance=1e-6):
    """In any order, and with the yaw up to a half turn."""
    ours, theirs = (np.array(boxes)[np.argsort(np.array(boxes)[:, 0])] for boxes in (ours, theirs))
    return (
        ours.shape == theirs.shape
        and np.abs(ours - theirs)[:, :6].max() < tolerance
        and np.abs(np.sin(ours - theirs))[:, 6].max() < tolerance
    )
