# docker compose -f docker/compose.yaml up --detach --wait
# docker compose -f docker/compose.yaml exec pmor cat token
# Then open http://127.0.0.1:8000 and paste the token.
name: pmor
services:
  pmor:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        SERVICE: "1"
    command: [serve, --host, 0.0.0.0, --port, "8000", --data, /data]
    # Only the host itself reaches it. For others, put a proxy with HTTPS in front.
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data"]
    healthcheck:
      test: [CMD, python3, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/')"]
      interval: 30s
      timeout: 10s
      start_period: 30s
    init: true
    restart: unless-stopped
    shm_size: 1gb
    # Running jobs write a checkpoint first.
    stop_grace_period: 60s
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
volumes:
  data:
