scenarios:
  image: rust:1-trixie
  services:
    - docker:dind
  variables:
    DOCKER_HOST: tcp://docker:2375
    DOCKER_TLS_CERTDIR: ""
  parallel: 2
  script:
    - make build
    - >
      target/release/keyrig-lab run --shard "$CI_NODE_INDEX/$CI_NODE_TOTAL"
      --junit junit.xml --html report.html --logs logs
  artifacts:
    when: always
    paths: [report.html, logs]
    reports:
      junit: junit.xml
