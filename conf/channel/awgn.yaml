_target_: airfusion_perception.radio.flat.Awgn
