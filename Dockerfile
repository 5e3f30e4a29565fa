# One image for the coordinator, the sensors and the live page. Its entry point is `dremnet`.
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}
ENV PYTHONPATH=/opt/dremnet
WORKDIR /lab
ENTRYPOINT ["python3", "-P", "-m", "dremnet.cli.container"]

# The libraries have a layer of their own, which the images of all scenarios share.
COPY dremnet/deploy/assets/requirements.txt /opt/dremnet/
RUN python3 -m pip install --quiet --no-cache-dir --no-compile --root-user-action ignore \
      --requirement /opt/dremnet/requirements.txt \
 && cd "$(python3 -c "import sysconfig; print(sysconfig.get_path('platlib'))")" \
 && rm -rf scipy/*/tests scipy/*/*/tests networkx/*/tests networkx/*/*/tests

# A new volume takes the owner and mode of the folder that it covers.
# The script is for `exec`, which passes the entry point by.
# Containers cannot write byte code. Loading what every start needs compiles just that.
COPY . /opt/dremnet/
RUN cd /opt/dremnet && mv coordinator node topologies dremnet/ && mkdir dremnet.dist-info \
 && python3 -c "import tomllib; \
project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print('Name: {name}\nVersion: {version}'.format(**project))" > dremnet.dist-info/METADATA \
 && printf '#!/bin/sh\nexec python3 -P -m dremnet.cli.container "$@"\n' > /usr/local/bin/dremnet \
 && chmod 755 /usr/local/bin/dremnet \
 && chmod -R a+rX /opt/dremnet \
 && install -d -o 10001 -g 10001 /lab/runs \
 && install -d -o 10001 -g 10001 -m 700 /state \
 && python3 -c "from dremnet.cli import node, run, view"
USER 10001:10001
