"""A real Kubernetes control plane on loopback, and a stand-in that runs its pods under Docker.

A real kubelet would change this machine's kernel settings and cgroups.
"""

import base64
import json
import os
import re
import secrets
import shutil
import socket
import ssl
import subprocess
import sys
import threading
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from urllib.error import HTTPError

import pytest

from support.containers import docker, output_of
from support.processes import Shell, reserved_port, wait_until

_PROGRAMS = ("etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubectl")
_CONTROLLERS = (
    "deployment,replicaset,statefulset,job,serviceaccount,namespace,garbagecollector,"
    "persistentvolume-binder,pv-protection,pvc-protection"
)
NODES = ("north", "south", "west")


def steps(manifests, heading):
    """The commands at the head of the file, under the line that begins with `heading`."""
    found = re.search(rf"^# {heading}.*\n((?:#  .*\n)+)", manifests, re.MULTILINE)
    return re.sub(r"(?m)^#   ", "", found[1])


@contextmanager
def control_plane(folder):
    if missing := [name for name in (*_PROGRAMS, "openssl") if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}, which `make test-all` installs")
    with closing(Shell(folder)) as shell:
        yield Cluster(shell)


class Cluster:
    def __init__(self, shell):
        with ExitStack() as stack:
            client, peer, port = (stack.enter_context(reserved_port()) for _ in range(3))
        self._url, self._token = f"https://127.0.0.1:{port}", secrets.token_hex()
        folder, store = shell.folder, f"http://127.0.0.1:{client}"
        (folder / "tokens").write_text(f"{self._token},test,1,system:masters\n")
        output_of(
            *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"),
            *("-addext", "subjectAltName=IP:127.0.0.1", "-keyout", "key", "-out", "certificate"),
            cwd=folder,
        )
        shell.spawn(
            *("etcd", f"--listen-client-urls={store}", f"--advertise-client-urls={store}"),
            f"--listen-peer-urls=http://127.0.0.1:{peer}",
        )
        server = shell.spawn(
            *("kube-apiserver", f"--etcd-servers={store}", f"--secure-port={port}"),
            *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1"),
            *("--endpoint-reconciler-type=none", "--service-cluster-ip-range=10.0.0.0/24"),
            *("--tls-cert-file=certificate", "--tls-private-key-file=key"),
            *("--token-auth-file=tokens", "--authorization-mode=RBAC"),
            *("--service-account-key-file=key", "--service-account-signing-key-file=key"),
            *("--service-account-issuer=test", "--disable-admission-plugins=TaintNodesByCondition"),
        )
        trust = ssl.create_default_context(cafile=folder / "certificate")
        self._opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trust)
        )
        config = self._write_config(folder)
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._variables = {"KUBECONFIG": str(config), "HOME": str(folder), "PATH": path}
        wait_until(self._is_ready, lambda: server.output, 120)
        alone = (f"--kubeconfig={config}", "--leader-elect=false", "--secure-port=0")
        shell.spawn("kube-scheduler", *alone)
        shell.spawn(
            *("kube-controller-manager", *alone, f"--controllers={_CONTROLLERS}"),
            "--pvclaimbinder-sync-period=1s",
        )
        room = {"allocatable": {"cpu": "1", "memory": "1Gi", "pods": "20"}}
        for name in NODES:
            metadata = {"name": name, "labels": {"kubernetes.io/hostname": name}}
            self.ask("nodes", "POST", {"metadata": metadata, "status": room})

    def ask(self, path, method="GET", body=None):
        kind = "merge-patch+json" if method == "PATCH" else "json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": f"application/{kind}"}
        content = body and json.dumps(body).encode()
        request = urllib.request.Request(f"{self._url}/api/v1/{path}", content, headers)
        request.method = method
        try:
            with self._opener.open(request, timeout=60) as answer:
                return json.load(answer)
        except HTTPError as error:
            error.close()
            raise

    def sh(self, script, folder=None, **variables):
        """As a user would type it, with `kubectl` and `dremnet` at hand."""
        return output_of("sh", "-ec", script, cwd=folder, env=self._variables | variables)

    def install(self, manifests, folder, image="test/dremnet"):
        """Follow the file's own steps, with any warning as an error. Returns the namespace."""
        (folder / "THIS_FILE").write_text(manifests)
        strict = "apply --validate=strict --warnings-as-errors"
        script = steps(manifests, "Make a namespace").replace("apply", strict)
        self.sh(script, folder, IMAGE=image)
        return re.search(r"create namespace (\S+)", script)[1]

    def pods(self, namespace):
        """The newest pod of each member."""
        pods = self.ask(f"namespaces/{namespace}/pods")["items"]
        pods.sort(key=lambda pod: pod["metadata"]["creationTimestamp"])
        return {pod["metadata"]["labels"]["app.kubernetes.io/component"]: pod for pod in pods}

    def _is_ready(self):
        with suppress(OSError):
            return self.ask("namespaces/default")

    def _write_config(self, folder):
        cluster = {"server": self._url, "certificate-authority": str(folder / "certificate")}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": self._token}}],
        }
        (folder / "config").write_text(json.dumps(config))
        return folder / "config"


class Kubelet:
    """Gives claims their volumes, runs each scheduled pod as its spec says, and reports on it."""

    def __init__(self, cluster, namespace, folder):
        self._cluster, self._space, self.folder = cluster, f"namespaces/{namespace}", folder
        self._network = f"dremnet-test-{uuid.uuid4().hex[:8]}"
        self._containers, self._reported, self._claims = {}, {}, set()
        docker("network", "create", "--internal", self._network)
        self._stop, self._pool = threading.Event(), ThreadPoolExecutor(1)
        self._loop = self._pool.submit(self._serve)

    def container(self, pod):
        return self._containers[pod["metadata"]["uid"]]

    def logs(self):
        both = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        containers = list(self._containers.values())
        return "\n".join(subprocess.run(["docker", "logs", c], **both).stdout for c in containers)

    def close(self):
        self._stop.set()
        self._pool.shutdown()
        print(self.logs())
        if self._containers:
            docker("rm", "--force", *self._containers.values())
        docker("network", "rm", self._network)
        self._loop.result()

    def _list(self, kind):
        return self._cluster.ask(f"{self._space}/{kind}")["items"]

    def _serve(self):
        while not self._stop.wait(0.3):
            for claim in self._list("persistentvolumeclaims"):
                self._provide(claim)
            for pod in self._list("pods"):
                try:
                    if "nodeName" in pod["spec"]:
                        self._tend(pod)
                except HTTPError as error:
                    if error.code not in (404, 409):  # the pod has gone meanwhile
                        raise

    def _provide(self, claim):
        name, spec = claim["metadata"]["name"], claim["spec"]
        if "storageClassName" in spec or name in self._claims:
            return
        self._claims.add(name)
        (self.folder / name).mkdir(parents=True)
        volume = {
            "accessModes": spec["accessModes"],
            "capacity": spec["resources"]["requests"],
            "hostPath": {"path": str(self.folder / name)},
            "claimRef": {key: claim["metadata"][key] for key in ("name", "namespace")},
        }
        metadata = {"name": claim["metadata"]["uid"]}
        self._cluster.ask("persistentvolumes", "POST", {"metadata": metadata, "spec": volume})

    def _tend(self, pod):
        uid, path = pod["metadata"]["uid"], f"{self._space}/pods/{pod['metadata']['name']}"
        is_deleted = "deletionTimestamp" in pod["metadata"]
        if uid not in self._containers:
            self._containers[uid] = docker("create", *self._arguments(pod))
            docker("start", self._containers[uid])
        if is_deleted:
            docker("stop", self._containers[uid])
        (seen,) = json.loads(docker("inspect", self._containers[uid]))
        (spec,), code = pod["spec"]["containers"], seen["State"]["ExitCode"]
        phase, state, is_ready = "Running", {"running": {}}, False
        if seen["State"]["Running"]:
            is_ready = _answers(seen["NetworkSettings"]["Networks"][self._network], spec)
        elif is_deleted or pod["spec"]["restartPolicy"] == "Never":
            phase, state = "Failed" if code else "Succeeded", {"terminated": {"exitCode": code}}
        else:
            docker("start", self._containers[uid])
        status = {
            "phase": phase,
            "conditions": [{"type": "Ready", "status": str(is_ready)}],
            "containerStatuses": [{"name": spec["name"], "state": state, "ready": is_ready}],
        }
        if status != self._reported.get(uid):
            self._cluster.ask(f"{path}/status", "PATCH", {"status": status})
            self._reported[uid] = status
        if is_deleted:
            at_once = {"gracePeriodSeconds": 0, "preconditions": {"uid": uid}}
            self._cluster.ask(path, "DELETE", at_once)

    def _arguments(self, pod):
        (spec,), security = pod["spec"]["containers"], pod["spec"]["securityContext"]
        own, labels = spec["securityContext"], pod["metadata"]["labels"].items()
        flags = [f"--network={self._network}", f"--group-add={security['fsGroup']}"]
        flags += [f"--user={security['runAsUser']}:{security['runAsGroup']}"]
        flags += [f"--read-only={own['readOnlyRootFilesystem']}"]
        flags += [f"--security-opt=no-new-privileges:{not own['allowPrivilegeEscalation']}"]
        flags += [f"--cap-drop={name}" for name in own["capabilities"]["drop"]]
        for service in self._list("services"):
            if service["spec"]["selector"].items() <= labels:
                flags.append(f"--network-alias={service['metadata']['name']}")
        maps = {each["metadata"]["name"]: each.get("data", {}) for each in self._list("configmaps")}
        variables = {}
        for source in spec.get("envFrom", ()):
            variables |= maps.get(source["configMapRef"]["name"], {})
        variables |= {each["name"]: _expand(each["value"]) for each in spec.get("env", ())}
        flags += [f"--env={name}={value}" for name, value in variables.items()]
        volumes = {volume["name"]: volume for volume in pod["spec"]["volumes"]}
        for mount in spec["volumeMounts"]:
            source = self._source(volumes[mount["name"]], pod, security["fsGroup"])
            how = f"readonly={mount.get('readOnly', False)}"
            flags.append(f"--mount=type=bind,source={source},target={mount['mountPath']},{how}")
        return [*flags, spec["image"], *map(_expand, spec["args"])]

    def _source(self, volume, pod, group):
        """Everything belongs to root, and only `fsGroup` lets the pod in."""
        ask = self._cluster.ask
        if secret := volume.get("secret"):
            folder = self.folder / pod["metadata"]["uid"]
            (folder / "..data").mkdir(parents=True)
            for name, text in ask(f"{self._space}/secrets/{secret['secretName']}")["data"].items():
                (folder / name).symlink_to(f"..data/{name}")
                (folder / name).write_bytes(base64.b64decode(text))
                (folder / name).chmod(secret["defaultMode"])
                os.chown(folder / name, 0, group)
            return folder
        claim = volume["persistentVolumeClaim"]["claimName"]
        bound = ask(f"{self._space}/persistentvolumeclaims/{claim}")["spec"]["volumeName"]
        path = Path(ask(f"persistentvolumes/{bound}")["spec"]["hostPath"]["path"])
        if claim in self._claims:
            os.chown(path, 0, group)
            path.chmod(0o2775)
        return path


def _expand(text):
    return text.replace("$$", "$")


def _answers(network, container):
    if not (probe := container.get("readinessProbe")):
        return True
    address = network["IPAddress"], probe["tcpSocket"]["port"]
    with suppress(OSError), socket.create_connection(address, timeout=1):
        return True
    return False
