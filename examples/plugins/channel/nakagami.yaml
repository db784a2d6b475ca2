_target_: my_radio.Nakagami
m: 3
