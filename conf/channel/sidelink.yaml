_target_: airfusion_perception.radio.sidelink.Sidelink
