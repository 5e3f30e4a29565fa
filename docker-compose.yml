# example1: a coordinator and one container per sensor. Written by `dremnet compose`.
#
#   docker compose up                                      results go to runs/
#   DREMNET_PERIOD=0.1 docker compose --profile view up    paced, and live at http://127.0.0.1:8000
#   docker compose exec coordinator dremnet fault runs loss probability=0.5
#   docker compose start                                   resumes a run that was cut short
#
# If this folder holds another Compose file, name this one: docker compose -f THIS_FILE ...
#
# setup makes the keys at the first start, and gives runs/ to the owner of this folder. The
# coordinator and view start as root only to become that owner. Only this machine can open the page.

services:
  setup:
    image: "${DREMNET_IMAGE:-dremnet:local}"
    cap_drop: [ALL]
    pull_policy: never
    read_only: true
    security_opt: ["no-new-privileges:true"]
    build:
      context: "."
      args:
        BASE_IMAGE: "${DREMNET_BASE_IMAGE:-python:3.11-slim}"
    entrypoint: [python3, "-P", "-m", dremnet.deploy.preparation, "4"]
    user: "0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    restart: 'no'
    network_mode: none
    tmpfs: [/tmp]
    volumes:
    - ".:/project:ro"
    - "./runs:/lab/runs"
    - "coordinator-key:/keys/coordinator"
    - "sensor-1-key:/keys/sensor-1"
    - "sensor-2-key:/keys/sensor-2"
    - "sensor-3-key:/keys/sensor-3"
    - "sensor-4-key:/keys/sensor-4"
  coordinator:
    image: "${DREMNET_IMAGE:-dremnet:local}"
    cap_drop: [ALL]
    pull_policy: never
    read_only: true
    security_opt: ["no-new-privileges:true"]
    command: [coordinator, "${DREMNET_SCENARIO:-example1}", "--bind", "*"]
    environment:
    - "DREMNET_COMPOSE=1"
    - "DREMNET_KEY=/keys/coordinator.key"
    - DREMNET_SCENARIO
    - "DREMNET_CONTAINERS=4"
    - DREMNET_ROUNDS
    - DREMNET_SEED
    - DREMNET_SET
    - DREMNET_PERIOD
    - DREMNET_SYNC
    - DREMNET_RECORD_EVERY
    - DREMNET_LOOKAHEAD
    - DREMNET_DEADLINE
    - DREMNET_JOIN_TIMEOUT
    - DREMNET_LINK_TIMEOUT
    - DREMNET_REJOIN_TIMEOUT
    - DREMNET_ALLOW_FAULTS
    - DREMNET_OUT
    - DREMNET_OVERWRITE
    - DREMNET_RESUME
    user: "0"
    cap_add: [SETUID, SETGID]
    networks: [sensors]
    volumes: ["coordinator-key:/keys:ro", "./runs:/lab/runs"]
    depends_on: [sensor-1, sensor-2, sensor-3, sensor-4]
  sensor-1:
    image: "${DREMNET_IMAGE:-dremnet:local}"
    cap_drop: [ALL]
    pull_policy: never
    read_only: true
    security_opt: ["no-new-privileges:true"]
    command: [node, "--id", "1"]
    environment:
    - "DREMNET_COORDINATOR=coordinator"
    - "DREMNET_KEY=/keys"
    - "DREMNET_STATE=/state"
    - DREMNET_SCENARIO
    - "DREMNET_CONTAINERS=4"
    - "DREMNET_WAIT=${DREMNET_WAIT:-140}"
    networks: [sensors]
    volumes: ["sensor-1-key:/keys:ro", "sensor-1-state:/state"]
    depends_on:
      setup:
        condition: service_completed_successfully
  sensor-2:
    image: "${DREMNET_IMAGE:-dremnet:local}"
    cap_drop: [ALL]
    pull_policy: never
    read_only: true
    security_opt: ["no-new-privileges:true"]
    command: [node, "--id", "2"]
    environment:
    - "DREMNET_COORDINATOR=coordinator"
    - "DREMNET_KEY=/keys"
    - "DREMNET_STATE=/state"
    - DREMNET_SCENARIO
    - "DREMNET_CONTAINERS=4"
    - "DREMNET_WAIT=${DREMNET_WAIT:-140}"
    networks: [sensors]
    volumes: ["sensor-2-key:/keys:ro", "sensor-2-state:/state"]
    depends_on:
      setup:
        condition: service_completed_successfully
  sensor-3:
    image: "${DREMNET_IMAGE:-dremnet:local}"
    cap_drop: [ALL]
    pull_policy: never
    read_only: true
    security_opt: ["no-new-privileges:true"]
    command: [node, "--id", "3"]
    environment:
    - "DREMNET_COORDINATOR=coordinator"
    - "DREMNET_KEY=/keys"
    - "DREMNET_STATE=/state"
    - DREMNET_SCENARIO
    - "DREMNET_CONTAINERS=4"
    - "DREMNET_WAIT=${DREMNET_WAIT:-140}"
    networks: [sensors]
    volumes: ["sensor-3-key:/keys:ro", "sensor-3-state:/state"]
    depends_on:
      setup:
        condition: service_completed_successfully
  sensor-4:
    image: "${DREMNET_IMAGE:-dremnet:local}"
    cap_drop: [ALL]
    pull_policy: never
    read_only: true
    security_opt: ["no-new-privileges:true"]
    command: [node, "--id", "4"]
    environment:
    - "DREMNET_COORDINATOR=coordinator"
    - "DREMNET_KEY=/keys"
    - "DREMNET_STATE=/state"
    - DREMNET_SCENARIO
    - "DREMNET_CONTAINERS=4"
    - "DREMNET_WAIT=${DREMNET_WAIT:-140}"
    networks: [sensors]
    volumes: ["sensor-4-key:/keys:ro", "sensor-4-state:/state"]
    depends_on:
      setup:
        condition: service_completed_successfully
  view:
    image: "${DREMNET_IMAGE:-dremnet:local}"
    cap_drop: [ALL]
    pull_policy: never
    read_only: true
    security_opt: ["no-new-privileges:true"]
    profiles: [view]
    command:
    - view
    - runs
    - "--control"
    - "--open-control"
    - "--bind"
    - "*:8000"
    - "--insecure"
    - "--published-port"
    - "${DREMNET_VIEW_PORT:-8000}"
    ports: ["127.0.0.1:${DREMNET_VIEW_PORT:-8000}:8000"]
    volumes: ["./runs:/lab/runs"]
    user: "0"
    cap_add: [SETUID, SETGID]
    depends_on:
      setup:
        condition: service_completed_successfully
networks:
  sensors:
    internal: true
volumes:
  coordinator-key: {}
  sensor-1-key: {}
  sensor-2-key: {}
  sensor-3-key: {}
  sensor-4-key: {}
  sensor-1-state: {}
  sensor-2-state: {}
  sensor-3-state: {}
  sensor-4-state: {}
