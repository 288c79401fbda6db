# An autoscaling cluster on AWS. docs/cluster.md goes from `ray up` to `ray down`.
# Before the first start, set the region and create the two instance profiles.
cluster_name: pscnn
auth_mode: token # `ray up` ships the token to every machine.
max_workers: 24
upscaling_speed: 1.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false # Idle machines are terminated, and their disks with them.
  security_group:
    # Ray adds rules for traffic within the cluster, and for SSH. Jobs go through an SSH tunnel.
    GroupName: pscnn-ssh-only

auth:
  ssh_user: ubuntu

docker:
  container_name: pscnn
  image: rayproject/ray:2.61.0-py311-gpu
  pull_before_run: true
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # It plans and keeps the books; no work is scheduled on it.
    node_config:
      InstanceType: m6i.xlarge
      # EC2 finds this in any region. It has Docker, and an NVIDIA driver for torch's CUDA 13.
      ImageId: &image resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
      IamInstanceProfile: { Name: pscnn-head }
      BlockDeviceMappings: &disk
        - { DeviceName: /dev/sda1, Ebs: { VolumeSize: 200, VolumeType: gp3 } }
  gpu:
    min_workers: 0
    max_workers: 8
    resources: { CPU: 8, GPU: 1 }
    node_config:
      InstanceType: g5.2xlarge
      ImageId: *image
      InstanceMarketOptions: { MarketType: spot }
      IamInstanceProfile: { Name: pscnn-worker }
      BlockDeviceMappings: *disk
  cpu:
    min_workers: 0
    max_workers: 16
    resources: { CPU: 16, cpu_machine: 1 } # That keeps the CPU actors off the GPU machines.
    node_config:
      InstanceType: m7a.4xlarge
      ImageId: *image
      InstanceMarketOptions: { MarketType: spot }
      IamInstanceProfile: { Name: pscnn-worker }
      BlockDeviceMappings: *disk

# Run `ray up` from the checkout. Every machine installs this copy of the package, and gets nothing else.
file_mounts:
  /home/ray/pscnn-ray/pscnn_ray: ./pscnn_ray
  /home/ray/pscnn-ray/pyproject.toml: ./pyproject.toml
  /home/ray/pscnn-ray/README.md: ./README.md
  /home/ray/pscnn-ray/LICENSE: ./LICENSE
rsync_exclude: ["**/__pycache__"]

# Each list is given, as Ray's defaults install a nightly build and open the dashboard to all.
initialization_commands: []
setup_commands:
  - pip install --quiet ray==2.61.0 torch==2.14.1 torchvision==0.29.1 /home/ray/pscnn-ray
head_setup_commands: []
worker_setup_commands: []
head_start_ray_commands:
  - ray stop
  - >-
    RAY_enable_autoscaler_v2=1
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - >-
    ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
