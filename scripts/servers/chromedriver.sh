# shellcheck shell=bash
# Chromium's WebDriver server, which listens on loopback alone.

server_install() {
  need chromedriver chromium chromium-driver fonts-dejavu-core
}

server_start() {
  local number
  number=$(port webdriver 9515)
  launch chromedriver --port="$number"
  await logged "started successfully"
  echo "127.0.0.1:$number"
}
