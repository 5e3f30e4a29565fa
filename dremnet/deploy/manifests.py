"""The manifests for `kubectl apply`.

The coordinator and each sensor get a workload of one pod, as each has its own key and volume.
The workload is a Job in a run that ends, and a StatefulSet in a service. Neither starts a new pod
while the old one exists, which matters because the coordinator would refuse it as a duplicate.
"""

import hashlib
import re
import shlex
from collections.abc import Iterator
from typing import Any

from dremnet.deploy.layout import IMAGE_USER, IN_A_JOB, KEYS
from dremnet.deploy.members import PAGE_PORT, Container, Deployment, Mount
from dremnet.deploy.yaml_text import Table, to_yaml, unexpanded
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.output import printable
from dremnet.node.transport.addresses import DEFAULT_PORT

_PEER_PORT = 5556
_SECONDS_TO_PULL = 600.0  # a node may have to fetch the image and make a volume first
_SENSOR_RESTARTS = 20
# The resources that a pod requests, by its command. docs/containers.md has the measurements.
_REQUESTS = {
    "node": {"cpu": "20m", "memory": "64Mi"},
    "coordinator": {"cpu": "100m", "memory": "128Mi"},
    "view": {"cpu": "20m", "memory": "128Mi"},
}
_POD_SECURITY = {
    "runAsNonRoot": True,
    "runAsUser": IMAGE_USER,
    "runAsGroup": IMAGE_USER,
    "fsGroup": IMAGE_USER,  # so that the pod can read its key and write its volume
    "fsGroupChangePolicy": "OnRootMismatch",
    "seccompProfile": {"type": "RuntimeDefault"},
}
_CONTAINER_SECURITY = {
    "allowPrivilegeEscalation": False,
    "readOnlyRootFilesystem": True,
    "capabilities": {"drop": ["ALL"]},
}
# Most volumes attach to one node at a time, so the pods that mount runs/ must share a node.
_USES_RUNS = {"dremnet/volume": "runs"}
_TOGETHER = {"labelSelector": {"matchLabels": _USES_RUNS}, "topologyKey": "kubernetes.io/hostname"}


def manifests(run: Deployment, namespace: str | None = None) -> str:
    namespace = namespace or f"dremnet-{_short_name(run)}"
    objects = [*_coordinator(run), _view(run)]
    objects += [each for sensor in run.sensors for each in _sensor(run, sensor, namespace)]
    return _steps(run, namespace) + to_yaml(*objects)


def _steps(run: Deployment, space: str) -> str:
    tag = run.image.tag
    kubectl, kind = f"kubectl -n {space}", "statefulset" if run.service else "job"
    places = "".join(
        f"#   kubectl label node NODE {_place(run, sensor)}=yes"
        f"    # {printable(sensor.data.source)}\n"
        for sensor in run.sensors
        if sensor.data
    )
    if places:
        places = f"# Label the machine that has each data file, at this very path:\n{places}"
    return f"""\
# {run.title}
#
# Put the image where the nodes can pull it:
#   IMAGE=REGISTRY/{tag}
#   docker build --tag $IMAGE {printable(shlex.quote(run.image.context))}
#   docker push $IMAGE
{places}\
# Make a namespace and the keys, and start:
#   kubectl create namespace {space}
#   kubectl label namespace {space} pod-security.kubernetes.io/enforce=restricted
#   dremnet keys --sensors {len(run.sensors)}
#   for key in keys/*.key; do
#     {kubectl} create secret generic $(basename $key .key) --from-file=$key
#   done
#   sed "s|\\"{tag}\\"|$IMAGE|" THIS_FILE | {kubectl} apply -f -
# Watch, also at http://127.0.0.1:{PAGE_PORT}, and copy the results to runs/:
#   {kubectl} logs --follow {kind}/coordinator
#   {kubectl} port-forward deployment/view {PAGE_PORT}
#   {kubectl} exec deployment/view -- tar c runs | tar x
# Break the run by hand:
#   {kubectl} exec deployment/view -- dremnet fault runs loss probability=0.5
# A run on data is shown only at the address with the token, which this prints:
#   {kubectl} logs deployment/view
# If a machine has died and is surely off, let its pods start on another:
#   kubectl taint node NODE node.kubernetes.io/out-of-service=nodeshutdown:NoExecute
# Remove it all, with the results and the sensors' states:
#   {kubectl} delete -f THIS_FILE
#   kubectl delete namespace {space}
"""


def _coordinator(run: Deployment) -> Iterator[Table]:
    member, defaults = run.coordinator, {}
    if not (run.service or "join_timeout" in run.scenario.network.model_fields_set):
        defaults["DREMNET_JOIN_TIMEOUT"] = f"{_SECONDS_TO_PULL:g}"
    # A pod's own variables win over every ConfigMap, and a later ConfigMap over an earlier one.
    fixed = {"DREMNET_OVERWRITE": "0", "DREMNET_RESUME": "0"} if run.service else {}
    pod, ours = _pod(run, member, fixed, DEFAULT_PORT), f"{member.name}-defaults"
    pod["spec"]["containers"][0]["envFrom"] = [
        {"configMapRef": {"name": ours}},
        {"configMapRef": {"name": member.name, "optional": True}},  # the user's
    ]
    yield {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": ours}, "data": defaults}
    ports = [{"name": "zeromq", "port": DEFAULT_PORT}]
    yield _object("v1", "Service", member.name, {"selector": _labels(member), "ports": ports})
    yield _claim(member.volume.source, "10Gi")
    yield _workload(run, member, pod, retries=0)  # a retry would find no sensor waiting


def _sensor(run: Deployment, sensor: Container, namespace: str) -> Iterator[Table]:
    wait = "inf" if run.service else f"{_SECONDS_TO_PULL + run.wait:g}"
    more = {"DREMNET_BIND": f"*:{_PEER_PORT}", "DREMNET_WAIT": wait}
    pod = _pod(run, sensor, more, _PEER_PORT)
    yield _claim(sensor.volume.source, "1Gi")
    if sensor.data:
        yield from _data_volume(sensor.name, sensor.data.source, namespace, _place(run, sensor))
        name = f"{sensor.name}-data"
        claim = {"persistentVolumeClaim": {"claimName": name, "readOnly": True}}
        _mount(pod["spec"], Mount(name, sensor.data.target), claim, readOnly=True)
    yield _workload(run, sensor, pod, _SENSOR_RESTARTS)


def _view(run: Deployment) -> Table:
    """The viewer, reached only by port-forward. It outlasts a Job, so results can be fetched."""
    spec = {
        "strategy": {"type": "Recreate"},
        "selector": {"matchLabels": _labels(run.view)},
        "template": _pod(run, run.view, {}, port=None),
    }
    return _object("apps/v1", "Deployment", run.view.name, spec)


def _workload(run: Deployment, member: Container, pod: Table, retries: int) -> Table:
    if run.service:
        spec = {
            "serviceName": member.name,
            "podManagementPolicy": "Parallel",  # or a pod that is not ready is never updated
            "selector": {"matchLabels": _labels(member)},
        }
        return _object("apps/v1", "StatefulSet", member.name, spec | {"template": pod})
    pod["spec"]["restartPolicy"] = "Never"
    # A pod that was killed or deleted is replaced. One that gave an error would only repeat it.
    errors = {"operator": "In", "values": [RunError.exit_status, InputError.exit_status]}
    job = {
        "backoffLimit": retries,
        "podReplacementPolicy": "Failed",
        "podFailurePolicy": {"rules": [{"action": "FailJob", "onExitCodes": errors}]},
    }
    return _object("batch/v1", "Job", member.name, job | {"template": pod})


def _pod(run: Deployment, member: Container, more: dict[str, str], port: int | None) -> Table:
    """A member's pod. One that listens on a `port` takes part in the run, and so gets a key."""
    container: Table = {
        "name": "dremnet",
        "image": run.image.tag,
        "args": list(map(unexpanded, member.arguments)),
        "resources": {"requests": _REQUESTS[member.arguments[0]]},
        "securityContext": _CONTAINER_SECURITY,
        "volumeMounts": [],
    }
    spec: Table = {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": _POD_SECURITY,
        "containers": [container],
        "volumes": [],
    }
    _mount(spec, member.volume, {"persistentVolumeClaim": {"claimName": member.volume.source}})
    if port:
        variables = member.variables | more | ({} if run.service else {IN_A_JOB: "1"})
        container["env"] = [{"name": name, "value": value} for name, value in variables.items()]
        # There is no liveness probe, as a waiting sensor is healthy and a restart may lose rows.
        container["readinessProbe"] = {"tcpSocket": {"port": port}, "periodSeconds": 5}
        secret = {"secretName": member.name, "defaultMode": 0o440}
        _mount(spec, Mount("key", KEYS), {"secret": secret}, readOnly=True)
    labels = _labels(member)
    if member.volume == run.coordinator.volume:
        labels |= _USES_RUNS
        rule = {"requiredDuringSchedulingIgnoredDuringExecution": [_TOGETHER]}
        spec["affinity"] = {"podAffinity": rule}
    return {"metadata": {"labels": labels}, "spec": spec}


def _data_volume(sensor: str, path: str, namespace: str, place: str) -> Iterator[Table]:
    """A sensor's data file as a volume and a claim, as a restricted pod may not name a host path.

    A `local` volume would have to be the file's whole folder, with other sensors' data in it.
    """
    # A volume is cluster-wide and its path is fixed, so its name depends on namespace and path.
    digest = hashlib.sha256(path.encode(errors="replace")).hexdigest()[:8]
    volume = f"{namespace}-{sensor}-{digest}"
    unshared = {"storageClassName": "dremnet-data"}  # so that no other claim takes it
    is_labelled = {"matchExpressions": [{"key": place, "operator": "Exists"}]}
    spec = {
        "accessModes": ["ReadWriteOnce"],
        "capacity": {"storage": "1Mi"},  # required, and not enforced
        "persistentVolumeReclaimPolicy": "Retain",
        "hostPath": {"path": path, "type": "File"},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [is_labelled]}},
    }
    yield _object("v1", "PersistentVolume", volume, unshared | spec)
    own_claim = _claim(f"{sensor}-data", "1Mi", volumeName=volume, **unshared)
    # Naming the namespace makes kubectl refuse to put the claim in another, where it would hang.
    own_claim["metadata"]["namespace"] = namespace
    yield own_claim


def _mount(pod: Table, mount: Mount, source: Table, **how: bool) -> None:
    pod["volumes"].append({"name": mount.source} | source)
    where = {"name": mount.source, "mountPath": str(mount.target), **how}
    pod["containers"][0]["volumeMounts"].append(where)


def _claim(name: str, size: str, **more: Any) -> Table:
    spec = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}}
    return _object("v1", "PersistentVolumeClaim", name, spec | more)


def _object(version: str, kind: str, name: str, spec: Table) -> Table:
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec}


def _labels(member: Container) -> dict[str, str]:
    return {"app.kubernetes.io/name": "dremnet", "app.kubernetes.io/component": member.name}


def _place(run: Deployment, sensor: Container) -> str:
    """The label of the node that has a sensor's data."""
    return f"{_short_name(run)}.dremnet/{sensor.name}"


def _short_name(run: Deployment) -> str:
    """The scenario's name, reduced to what a DNS label allows."""
    return re.sub(r"[^a-z0-9]+", "-", run.scenario.name.lower())[:40].strip("-") or "run"
