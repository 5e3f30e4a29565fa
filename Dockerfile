# One image for the coordinator, the sensors and the live page. Its entry point is `dremnet`.
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}
ENV PYTHONPATH=/opt/dremnet
WORKDIR /lab
ENTRYPOINT ["python3", "-P", "-m", "dremnet.deploy.entry"]

# The libraries have a layer of their own, which a change to the source leaves alone.
# Figures are drawn on the host, so Matplotlib stays out.
COPY pyproject.toml /opt/dremnet/
RUN cd /opt/dremnet && mkdir dremnet.dist-info \
 && python3 -c "import tomllib; \
project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
open('dremnet.dist-info/METADATA', 'w').write('Name: {name}\nVersion: {version}\n'.format(**project)); \
print(*(d for d in project['dependencies'] if 'matplotlib' not in d), sep='\n')" > requirements.txt \
 && python3 -m pip install --quiet --no-cache-dir --no-compile --root-user-action ignore \
      --requirement requirements.txt \
 && cd "$(python3 -c "import sysconfig; print(sysconfig.get_path('platlib'))")" \
 && rm -rf scipy/*/tests scipy/*/*/tests networkx/*/tests networkx/*/*/tests

# Containers cannot write byte code. Loading what every start needs compiles just that.
COPY . /opt/dremnet/
RUN cd /opt/dremnet && mv coordinator node topologies dremnet/ \
 && chmod -R a+rX /opt/dremnet \
 && install -d -o 10001 -g 10001 /lab/runs \
 && python3 -c "from dremnet.cli import coordinator, node, view"
USER 10001:10001
