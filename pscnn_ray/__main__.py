from pscnn_ray.cli import main

main()
