"""Policy files and exports."""
