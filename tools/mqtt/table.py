from packhal.tools.rig.mqtt_table import MqttTable as MqttTable
